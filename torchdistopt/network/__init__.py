"""Who talks to whom: graphs, weights, exchanges and triggers. Nothing here knows a problem."""

import struct
import subprocess
import sys
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from pictures import DATA, degrade, gain, photo
from PIL import Image, ImageCms, ImageOps

from torchdistopt.cli import main
from torchdistopt.imaging import files
from torchdistopt.imaging.kernel_files import read_kernel, write_kernel

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
COLOURS = Image.fromarray((photo("coffee", 40, "RGB")[:30] * 255).astype(np.uint8))
KERNEL = np.array([[0.05, 0.1, 0.0], [0.125, 0.5, 0.225]])


def command(*arguments):
    return main(["deblur", *map(str, arguments)])


def copied(source, ending):
    files.write(target := source.with_name(f"copy{ending}"), files.read(source))
    return target


def test_the_command_sharpens_a_photograph(tmp_path, capsys):
    sharp, blurred = degrade(photo("coffee", 128, "RGB"), np.ones(7))
    source, target, kernel, both = (tmp_path / name for name in ("in.png", "out.png", "k.csv", "both.jpg"))
    Image.fromarray((blurred.clip(0, 1) * 255).round().astype(np.uint8)).save(source)
    assert command(source, target, "--save-kernel", kernel, "--compare", both) == 0
    assert "rounds" in capsys.readouterr().out
    assert gain(np.asarray(Image.open(target)) / 255, sharp, blurred) > 4
    assert Image.open(both).width > 2 * 96
    assert command(source, target, "--kernel", kernel, "--agents", 2, "--noise", 0.01, "--quiet") == 0
    assert capsys.readouterr() == ("", "")
    assert gain(np.asarray(Image.open(target)) / 255, sharp, blurred) > 4


def test_the_papers_method_can_be_chosen(tmp_path, capsys):
    COLOURS.crop((0, 0, 12, 10)).save(source := tmp_path / "in.png")
    assert command(source, target := tmp_path / "out.png", "--method", "paper", "--agents", 2) == 0
    assert "300 rounds" in capsys.readouterr().out  # two passes through three subproblems of 50
    assert np.abs(np.asarray(Image.open(target), int) - np.asarray(Image.open(source))).mean() < 8


def test_help_does_not_load_torch():
    script = "import sys, torchdistopt.cli as c\ntry: c.main(['deblur', '-h'])\n"
    script += "finally: print('torch' in sys.modules)"
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=DATA.parent, check=True
    )
    assert "--kernel" in run.stdout
    assert run.stdout.endswith("False\n")


@pytest.mark.parametrize(
    ("ending", "modes"),
    [
        (".png", "1 L LA P RGB RGBA"),
        (".tif", "1 L LA P RGB RGBA CMYK"),
        (".bmp", "L P RGB"),
        (".webp", "RGB RGBA"),
        (".jpg", "L RGB CMYK"),
    ],
)
def test_pictures_survive_a_round_trip(tmp_path, ending, modes):
    for mode in modes.split():
        image = COLOURS.convert(mode)
        if "A" in mode:
            image.putalpha(COLOURS.getchannel(0))
        image.save(source := tmp_path / f"in{ending}")
        before, after = Image.open(source), Image.open(copied(source, ending))
        assert after.mode == {"P": "RGB", "1": "L"}.get(mode, mode)
        difference = np.abs(np.asarray(before.convert(after.mode), int) - np.asarray(after))
        assert difference.mean() <= (2.5 if ending == ".jpg" else 0)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_sixteen_bits_are_kept(tmp_path, channels):
    pixels = np.random.default_rng(0).integers(2**16, size=(9, 7, channels), dtype=np.uint16).squeeze()
    (source := tmp_path / "in.png").write_bytes(imagecodecs.png_encode(pixels))
    np.testing.assert_array_equal(tifffile.imread(tiff := copied(source, ".tif")), pixels)
    np.testing.assert_array_equal(imagecodecs.png_decode(copied(tiff, ".png").read_bytes()), pixels)


def test_a_planar_tiff_is_read(tmp_path):
    planes = np.asarray(COLOURS).transpose(2, 0, 1)
    tifffile.imwrite(source := tmp_path / "in.tif", planes, photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(files.read(source).colours, COLOURS)


@pytest.mark.parametrize("ending", [".png", ".tif", ".webp", ".jpg"])
def test_orientation_and_profile_are_kept(tmp_path, ending):
    for orientation in range(1, 9):
        (exif := Image.Exif()).update({274: orientation, 271: "Maker"})
        COLOURS.save(source := tmp_path / f"in{ending}", exif=exif, icc_profile=PROFILE)
        with source.open("rb") as file:
            upright = ImageOps.exif_transpose(Image.open(file))
        after = Image.open(copied(source, ".png"))
        np.testing.assert_array_equal(ImageOps.exif_transpose(after), upright)
        assert after.info["icc_profile"] == PROFILE
    assert Image.open(copied(source, ending)).info["icc_profile"] == PROFILE
    assert ending == ".tif" or after.getexif()[271] == "Maker"


def test_what_a_format_cannot_hold_is_converted(tmp_path):
    COLOURS.convert("CMYK").save(source := tmp_path / "in.tif")
    np.testing.assert_array_equal(Image.open(copied(source, ".png")), COLOURS)
    Image.new("P", (8, 8)).save(source := tmp_path / "in.png", transparency=0)
    assert Image.open(copied(source, ".png")).getpixel((0, 0))[3] == 0
    with pytest.warns(UserWarning, match="no transparency"):
        assert Image.open(copied(source, ".jpg")).getpixel((0, 0)) == (255, 255, 255)


@pytest.mark.parametrize(
    "text",
    [
        b"0.05 0.1 0\n0.125 0.5 0.225\n",
        b"\xef\xbb\xbf0.05,0.1,0,\r\n\r\n0.125, 0.5, 0.225,\r\n",
        "0,05;0,1;0\n0,125;0,5;0,225".encode("utf-16"),
        b"0,05 0,1 0\n0,125 0,5 0,225",
        b"# mesur\xe9\nThe kernel\na\tb\tc\n5E-2\t.1\t0\n1/8\t1/2\t0.225",
        b",0,1,2\n0,0.05,0.1,0.0\n1,0.125,0.5,0.225\n",
        b"0,1,2\n0.05,0.1,0.0\n0.125,0.5,0.225\n",
        b'"","V1","V2","V3"\n"1",0.05,0.1,0\n"2",0.125,0.5,0.225\n',
        b"array([[0.05 , 0.1  , 0.   ],\n       [0.125, 0.5  ,\n 0.225]])",
        b"k = [0.05 0.1 0; 0.125 0.5 0.225];",
    ],
)
def test_kernel_tables_are_read_as_people_save_them(tmp_path, text):
    (path := tmp_path / "kernel.txt").write_bytes(text)
    np.testing.assert_allclose(read_kernel(path), KERNEL)


@pytest.mark.parametrize("ending", [".npy", ".txt", ".csv", ".tsv", ".png", ".tif"])
def test_a_saved_kernel_is_read_back(tmp_path, ending):
    write_kernel(path := tmp_path / f"kernel{ending}", KERNEL)
    np.testing.assert_allclose(read_kernel(path) / read_kernel(path).sum(), KERNEL, atol=1e-5)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for ending in files.FORMATS:
        COLOURS.save(whole := tmp_path / f"good{ending}")
        (tmp_path / f"cut{ending}").write_bytes(whole.read_bytes()[: whole.stat().st_size * 3 // 4])
    png = (tmp_path / "good.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", 20_000, 20_000) + png[24:29]
    (tmp_path / "huge.png").write_bytes(png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:])
    (tmp_path / "words.png").write_text("no picture")
    (tmp_path / "ragged.txt").write_text("1 2 1\n2 4")
    (tmp_path / "failed.csv").write_text("#DIV/0!,2,1\n2,4,2")
    (tmp_path / "link.png").symlink_to("good.png")
    np.save("wide.npy", np.ones((3, 51)))
    np.save("pickled.npy", np.array([{}]))
    return tmp_path


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *((f"cut{ending} out.png", "damaged") for ending in (".png", ".jpg", ".tif", ".bmp", ".webp")),
        ("words.png out.png", "no PNG"),
        ("huge.png out.png", "200 megapixels"),
        ("absent.png out.png", "does not exist"),
        ("good.png good.png", "overwrite"),
        ("link.png good.png", "overwrite"),
        ("good.png out.png --compare good.png", "overwrite"),
        (". .", "overwrite"),
        ("good.png absent/out.png", "Cannot write"),
        ("good.png out.gif", "format"),
        ("good.png out.png --kernel wide.npy", "too small"),
        ("good.png out.png --kernel pickled.npy", "no array of numbers"),
        ("good.png out.png --kernel ragged.txt", "Line 2"),
        ("good.png out.png --kernel failed.csv", "Line 1"),
        ("good.png out.png --kernel absent.txt", "No such file"),
        (f"good.png out.png --device cuda:{torch.cuda.device_count()}", "--device cpu"),
    ],
)
def test_a_failure_is_one_line_and_writes_nothing(folder, capfd, arguments, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert command(*arguments.split()) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_one_bad_file_does_not_stop_a_folder(folder, capsys):
    assert command(folder, "sharp", "--save-kernel", "kernels") == 1
    assert {path.name for path in (folder / "sharp").iterdir()} == {
        "link.png",
        *(f"good{e}" for e in files.FORMATS),
    }
    assert (folder / "kernels" / "good.png.npy").exists()
    assert capsys.readouterr().err.count("error: ") == len(files.FORMATS) + 2

import gzip
import io
import tarfile
import zipfile

import pytest

from freshrank.files import FileTooLargeError
from freshrank.files.reader import read_events


def zipped(members):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(out := io.BytesIO()), mode="w:gz") as archive:
        for name, content in members.items():
            (info := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(info, io.BytesIO(content.encode()))
    return out.getvalue()


FILMS = {
    "set/README.txt": "user,item\nnot,this\n",
    "__MACOSX/set/._ratings.csv": "\0\5\26\7",
    "set/links.csv": "movieId,imdbId,tmdbId\n" + "1,2,3\n" * 9,
    "set/tags.csv": "userId,movieId,tag,timestamp\n" + "9,9,fun,1700000000\n" * 9,
    "set/movies.csv": "movieId,title,genres\n7,Heat,Crime\n",
    "set/ratings.csv": "userId,movieId,rating,timestamp\n1,7,4,1700000000\n",
}


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_the_file_that_fits_is_read_and_named(events, items, refusal, pack):
    rows, report = events(pack(FILMS))
    assert [row[:4] for row in rows] == [("1", "7", "rating", 4)]
    assert report.notes[0].startswith("Read set/ratings.csv from the archive, of ")
    assert items(pack(FILMS))[0] == [("7", "Heat", ["Crime"], None)]
    assert len(events(pack(FILMS), member="tags.csv")[0]) == 9
    assert "choose from set/README.txt" in str(refusal(pack(FILMS), member="x"))


def test_files_with_no_header_are_told_apart(events, items):
    content = zipped(
        {
            "u.user": "".join(f"{n}|24|M|writer|85711\n" for n in range(1, 30)),
            "u.item": "7|Heat (1995)|01-Jan-1995||http://a.example" + "|0" * 18 + "|1\n",
            "u.data": "1\t7\t4\t881250949\n2\t7\t3\t881250950\n",
            "u1.base": "1\t7\t4\t881250949\n",
        }
    )
    assert [row[:2] for row in events(content)[0]] == [("1", "7"), ("2", "7")]
    assert items(content)[0][0][:3] == ("7", "Heat (1995)", ["Western"])


def test_the_parts_of_one_export_are_all_read(events):
    parts = {f"orders_{n}.csv": f"\ufeffuser,item\r\nu,{n}" for n in (10, 2, 1)}
    assert [row[1] for row in events(zipped(parts))[0]] == ["1", "2", "10"]
    line = '{{"user": "u", "item": {}}}\n'.format
    shards = {f"day{n}.json.gz": gzip.compress((line(n) * n).encode()) for n in (1, 2)}
    assert [row[1] for row in events(zipped(shards))[0]] == ["1", "2", "2"]


def test_limits_on_size_count_and_nesting(saved, refusal):
    big = b"user,item\n" + b"a,b\n" * 15_000
    halves = {name: gzip.compress(big) for name in ("a.gz", "b.gz")}
    for members in ({"a.csv": big, "b.csv": big}, halves):
        with pytest.raises(FileTooLargeError, match="100,000 bytes"):
            read_events(saved(zipped(members)), max_bytes=100_000)
    with pytest.raises(FileTooLargeError, match="over 1,000 files"):
        read_events(saved(zipped({f"{n}.csv": "" for n in range(1001)})))
    assert "archive inside an archive" in str(refusal(zipped({"a.zip": zipped(FILMS)})))


def test_archives_that_give_nothing(refusal):
    assert "holds no table" in str(refusal(zipped({})))
    assert "a.txt is not a table" in str(refusal(zipped({"a.txt": "Just words\n"})))
    damaged = bytearray(zipped({"a.csv": "user,item\n" + "a,b\n" * 99}))
    damaged[40] ^= 0xFF
    assert "damaged" in str(refusal(bytes(damaged)))

import threading
import zlib

import pytest
from deployed import until

from fieldmesh.transport.trace.writer import Rotation, TraceWriter, set_aside


@pytest.mark.parametrize("name", ["trace.jsonl", "trace.jsonl.gz"])
async def test_a_line_soon_stands_in_the_file_though_nobody_flushes_or_closes(tmp_path, name):
    def content():
        data = (tmp_path / name).read_bytes()
        return zlib.decompressobj(31).decompress(data) if name.endswith(".gz") else data

    threads, writer = set(threading.enumerate()), TraceWriter(tmp_path / name)
    writer.write(b"{}\n")
    assert await until(content) == b"{}\n"
    writer.close()
    assert set(threading.enumerate()) <= threads
    assert (tmp_path / name).stat().st_mode & 0o077 == 0


def turn(path, size, times):
    for _ in range(times):
        path.write_bytes(bytes(size))
        set_aside(path, Rotation(size=1000, keep=3))
    return sorted(file.name for file in path.parent.iterdir())


def test_only_the_newest_files_are_kept_and_no_other_file_is_touched(tmp_path):
    (tmp_path / "other.000001.jsonl.gz").touch()
    kept = [f"node.00000{number}.jsonl.gz" for number in (5, 6, 7)]
    assert turn(tmp_path / "node.jsonl.gz", 1200, 7) == [*kept, "other.000001.jsonl.gz"]


def test_a_node_that_keeps_restarting_does_not_push_out_its_last_long_trace_nor_fill_the_folder(tmp_path):
    turn(tmp_path / "node.jsonl", 1000, 1)
    assert "node.000001.jsonl" in turn(tmp_path / "node.jsonl", 1, 20)
    for number in range(100, 500):
        (tmp_path / f"node.{number:06}.jsonl").touch()
    assert len(turn(tmp_path / "node.jsonl", 1, 1)) == 300

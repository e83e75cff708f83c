import asyncio
import random
import time

from rmfnl.service.submitting import spooling


def test_a_body_that_arrives_faster_than_it_is_written_stays_whole(tmp_path, monkeypatch):
    body, write = random.Random(0).randbytes(1050), spooling._write

    def write_slowly(sink, batch):
        time.sleep(0.002)
        write(sink, batch)

    async def chunks():
        for start in range(0, len(body), 170):
            yield body[start : start + 170]

    monkeypatch.setattr(spooling, "_BATCH_BYTES", 100)
    monkeypatch.setattr(spooling, "_write", write_slowly)
    assert asyncio.run(spooling.spool(chunks(), "", tmp_path, ()))["ratings"].read_bytes() == body

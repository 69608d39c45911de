"""Durable writes, with the call that macOS has played by a stand-in."""

import fcntl
import os

import pytest

from pipeline.infra.durable import VersionedFile, version_of, write_durably


@pytest.mark.parametrize("supported", [True, False])
def test_the_drives_cache_is_emptied_where_the_system_can(tmp_path, monkeypatch, supported):
    calls = []

    def control(_, command):
        calls.append(command)
        if not supported:
            raise OSError("not supported")

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("fsync"))
    write_durably(tmp_path / "a", VersionedFile(7))
    assert calls == ([51] if supported else [51, "fsync"]) * 2  # The file, and then its folder.
    assert version_of((tmp_path / "a").read_bytes()) == 7

import json
import pickle
import subprocess
import sys
from pathlib import Path

from pipeline.infra.child_settings import child_environment
from pipeline.settings.loading import load_settings

_SHOW = """
import pickle, sys
from pipeline.settings.loading import load_settings
pickle.dump(load_settings({}), sys.stdout.buffer)
"""


def test_a_child_gets_settings_too_long_for_its_environment():
    rule = f'text contains "{"é " * 40}" at once'
    settings = load_settings(
        {
            "watchlists": json.dumps({"long": [f'東 "{n}"\x7f\\🎉' for n in range(9000)]}),
            "alerts": ";".join(f"é🎉 {n}: {rule}" for n in range(600)),
            "token": "\x7f'\"" * 50_000,
        }
    )
    with child_environment(settings) as environment:
        shown = subprocess.check_output([sys.executable, "-c", _SHOW], env=environment)
        folder = Path(environment["HAWKES_CONFIG"]).parent
        assert folder.stat().st_mode & 0o077 == 0
    assert pickle.loads(shown) == settings
    assert not folder.exists()

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from safectrl._cli import main

PENDULUM = """
import gymnasium as gym

class Logged(gym.Wrapper):
    def step(self, action):
        with open("actions.log", "a") as log:
            print(action[0], file=log)
        return self.env.step(action)

env = Logged(gym.make("Pendulum-v1"))
horizon, safe_start = 4, [0.25]

def constraints(observation, action, info):
    return [observation[2] - 4, -observation[2] - 4]
"""


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds cart.py and pendulum.py."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main(line.split())
        out, err = capsys.readouterr()
        data = json.loads(out) if "--json" in line and out else None
        return SimpleNamespace(status=status, out=out, err=err, data=data)

    shutil.copy(Path(__file__).with_name("cart.py.txt"), "cart.py")
    Path("pendulum.py").write_text(PENDULUM)
    return run


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """Takes some `steps` once in a module. Later tests get a copy of the files that they left."""
    kept, first = tmp_path_factory.mktemp("prepared"), {}

    def prepare(steps, *arguments):
        here, copy = json.dumps(str(Path.cwd()))[1:-1], kept / steps.__name__
        if copy not in first:
            steps(*arguments)
            first[shutil.copytree(".", copy)] = here
            return
        shutil.copytree(copy, ".", dirs_exist_ok=True)
        for settings in Path().glob("*/rig.json"):  # which names the plant's file in full
            settings.write_text(settings.read_text().replace(first[copy], here))

    return prepare


@pytest.fixture
def edit():
    """Replaces text in a file, and gives the number of its line."""

    def replace(old, new, name="cart.py"):
        text = Path(name).read_text()
        Path(name).write_text(text.replace(old, new))
        return text[: text.index(old)].count("\n") + 1

    return replace

"""Config files and flags: their merging, their values and their limits."""

import pytest

from deq.config.schema import flatten
from tests.runs import parse_config


def from_file(here, text):
    (here / "mine.yaml").write_text(text)
    return parse_config("-c", "mine.yaml")


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("data.batch_size", "064", 64),
        ("data.batch_size", "'064'", 64),
        ("seed", "08", 8),
        ("model.channels", "[016, 1.6e1]", [16, 16]),
        ("trainer.max_steps", "1e4", 10_000),
        ("trainer.max_steps", "-1", None),
        ("trainer.devices", "auto", None),
        ("trainer.precision", "bf16", "bf16-mixed"),
        ("trainer.limit_val_batches", "1.0", None),
        ("trainer.limit_val_batches", "1", 1),
        ("optim.ema_decay", "None", None),
        ("data.augment", "none", "none"),
        ("data.mean", "0.5", 0.5),
        *(("run.name", name, name) for name in ("2026-12-23", "007", "1.10", "no", "12:30")),
        ("data.root", "2024", "2024"),
        ("data.root", "None", None),
        ("run.wandb", "false", None),
        ("run.mlflow", "true", "shine-deq"),
    ],
)
def test_a_value_means_what_people_expect_in_a_file_and_as_a_flag(here, key, text, value):
    section, _, name = key.rpartition(".")
    config = from_file(here, f"{section}:\n  {name}: {text}" if section else f"{name}: {text}")
    for found in (config, parse_config(f"--{key}", text), from_file(here, config.to_yaml())):
        assert repr(flatten(found.to_dict())[key]) == repr(value)


def test_several_files_merge_in_order(here, caplog):
    (here / "a.yaml").write_text("base: cifar10_cpu\noptim: {lr: 0.5}\nseed: 1")
    (here / "b.yaml").write_text("base: cifar10_cpu\nseed: 2\noptim.momentum: 0.1")
    config = parse_config("-c", "a.yaml", "--config=b.yaml", "--optim.min_lr=0")
    assert (config.data.name, config.seed) == ("cifar10", 2) and not caplog.messages
    assert (config.optim.lr, config.optim.momentum, config.optim.min_lr) == (0.5, 0.1, 0)
    assert parse_config("-c", "a.yaml", "-c", "digits").optim.lr == 5e-3
    assert "optim.lr in a.yaml gives way to 0.005 of the later recipe digits." in caplog.text


def test_anchors_and_merge_keys_work(here):
    text = "model: {channels: &wide [8, 8], head_channels: *wide}\nrun: {<<: {name: 010}}"
    config = from_file(here, text)
    assert config.model.head_channels == (8, 8) and config.run.name == "010"


def bomb(first, times=8):
    lines = [f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * times)}]" for n in range(40)]
    return "\n".join([f"a0: &a0 {first}", *lines])


REFUSED = {
    "synonym": ("optim: {learning_rate: 1}", "did you mean optim.lr?"),
    "bare synonym": ("epochs: 3", "did you mean trainer.max_epochs?"),
    "their warm-up": ("optim: {warmup_steps: 3}", "did you mean optim.lr_warmup_steps?"),
    "their section": ("optimizer: {lr: 3}", "did you mean optim.lr?"),
    "official": ("MODEL: {NAME: mdeq}", "deq-train convert"),
    "twice": ("optim: {lr: 1}\noptim.lr: 2", "optim.lr is given twice"),
    "fraction": ("trainer: {max_steps: 1.5}", "must be int"),
    "empty": ("optim: {lr: }", "optim.lr must be float"),
    "class": ("optim: {lr: {class_path: os.abort}}", "optim.lr must be float"),
    "huge image": ("data: {image_size: 100000}", "at most 8192"),
    "aliases": (bomb("1"), "10,000 values"),
    "long aliases": (bomb("x" * 100_000), "262,144 characters"),
    "deep aliases": (bomb("1", times=1), "20 levels"),
    "cycle": ("model: &a {channels: *a}", "no complete value"),
    "deep": ("seed: " + "[" * 50_000, "20 levels"),
    "large": ("#" * 300_000, "limit for a config"),
    "deep solver": ("solver: " + "SHINE(refine=" * 5000 + ")" * 5000, "cannot read"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_is_one_short_line(command, here, case):
    text, message = REFUSED[case]
    (here / "mine.yaml").write_text(text)
    (line,) = command("-c", "mine.yaml", code=1).err.splitlines()
    assert message in line and len(line) < 400

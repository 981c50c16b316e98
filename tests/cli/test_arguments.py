import pytest

from parcpm import InputError
from parcpm._cli.arguments import duration, parse


@pytest.mark.parametrize(
    ("line", "petsc"),
    [
        ("invert c.toml -o out -ksp_type gmres -log_view", "-ksp_type gmres -log_view"),
        ("invert -log_view c.toml -options_left -o out", "-log_view -options_left"),
        ("-ts_view invert c.toml -help --output=out", "-ts_view -help"),
        ("invert -shift -1e-3 c.toml -a_b -.5 -o=out", "-shift -1e-3 -a_b -.5"),
        ("invert c.toml -log_view :log.txt --no-plot -o out", "-log_view :log.txt"),
        ("invert -o out -ksp_monitor -- c.toml", "-ksp_monitor"),
    ],
)
def test_petsc_options_pass_through_from_anywhere(line, petsc):
    args = parse(line.split())
    assert (args.command, args.case, str(args.output)) == ("invert", "c.toml", "out")
    assert args.petsc_options == petsc.split()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("invrt c.toml", "invalid choice"),
        ("invert c.toml", "-o"),
        ("invert c.toml --output=", "name is empty"),
        ("invert c.toml -o out --res", "--res"),
        ("invert c.toml -o out -resume", "two dashes"),
        ("invert c.toml -o out -ksp_type=gmres", "Write -ksp_type gmres"),
        ("invert c.toml -o out --max-time soon", "not a time"),
        ("invert c.toml -o out --max-time -3", "not a time"),
        ("invert c.toml -o out --max-time nan", "not a time"),
        ("synth c.toml -o out --seed -1", "not a seed"),
    ],
)
def test_a_wrong_command_line_is_bad_input(line, message):
    with pytest.raises(InputError, match=message):
        parse(line.split())


def test_times_are_seconds_or_as_slurm_prints_them():
    texts = ("0.5", "90", "2:03", "1:02:03", "48:00:00", "1-2", "1-02:03", "1-00:00:04")
    assert list(map(duration, texts)) == [0.5, 90, 123, 3723, 172800, 93600, 93780, 86404]

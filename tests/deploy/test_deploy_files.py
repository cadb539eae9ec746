"""vpm deploy-files. tests/install runs it from the wheel."""

from vpm.cli import main


def test_an_edited_file_is_replaced_only_by_force(tmp_path, capsys):
    command = ["deploy-files", str(tmp_path), "--programs=/usr/bin"]
    assert (main(command), main(command)) == (0, 0)
    unit, rules = tmp_path / "systemd/vpm-agent.service", tmp_path / "prometheus/rules.yml"
    assert "\nExecStart=/usr/bin/vpm-agent " in unit.read_text()
    unit.write_text("mine")
    rules.unlink()
    assert main(command) == 2
    assert "vpm-agent.service exists and differs" in capsys.readouterr().err
    assert (unit.read_text(), rules.exists()) == ("mine", False)
    assert main([*command, "--force"]) == 0
    assert "ExecStart" in unit.read_text()


def test_it_says_when_a_unit_could_not_run_the_programs(tmp_path, capsys):
    assert main(["deploy-files", str(tmp_path), "--programs=/opt/my vpm/bin"]) == 2
    assert "cannot name /opt/my vpm/bin" in capsys.readouterr().err
    assert main(["deploy-files", str(tmp_path), "--programs=/home/me/.local/bin"]) == 0
    assert "cannot run /home/me/.local/bin/vpm" in capsys.readouterr().err


def test_a_file_in_place_of_the_folder_is_one_line(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["deploy-files", str(tmp_path / "taken"), "--programs=/usr/bin"]) == 2
    assert capsys.readouterr().err.count("\n") == 1

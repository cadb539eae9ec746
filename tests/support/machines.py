"""Machines on which a test types the guide's commands: a root shell in a node, with its own /etc
and /var/lib. apt, systemctl and scp are stand-ins; tests/install runs the first two for real."""

import re
import subprocess
import sys
import time
from pathlib import Path

from vpm.lab.netns import wait_until

ROOT = Path(__file__).parents[2]
# Short ticks save waiting, and with a wide max_diff a stalled CPU is no fault of a link.
AGENT = '#!/bin/sh\nexec {programs}/vpm-agent "$@" --tick=1s --max-diff=200ms\n'
SETUP = r"""
exec 2>&1
mount --bind {folder}/lib /var/lib
mount -t overlay -o lowerdir=/etc,upperdir={folder}/etc,workdir={folder}/work etc /etc
rm -rf /etc/vpm; sed -i '/^vpm:/d' /etc/passwd; echo vpm:x:0:0::/:/bin/false >>/etc/passwd
export HOME={folder}/home PATH={folder}/bin:{programs}:/usr/sbin:/usr/bin:/sbin:/bin COLUMNS=120
cd
declare -A running
sudo() {{ "$@"; }}
apt() {{
    mkdir -p /etc/vpm /var/lib/vpm/domain
    cp {deploy}/agent.toml {deploy}/systemd/services.env /etc/vpm
}}
scp() {{
    local target=${{!#}} place
    place=${{target#*:}}
    cp "${{@:1:$#-1}}" {folder}/../${{target%%:*}}/$(echo ${{place:-home}} | sed s,^/var/,,)
}}
stop() {{ [[ ! ${{running[$1]}} ]] || {{ kill ${{running[$1]}}; wait ${{running[$1]}}; }}; }}
start() {{
    local file={deploy}/systemd/$1.service
    (
        export $(sed -n 's/^Environment=//p' $file) _=
        while read -r line; do export "$line"; done < <(grep ^VPM /etc/vpm/services.env)
        eval "exec $(sed -n 's|^ExecStart=/opt/vpm/bin/||p' $file)"
    ) >>{folder}/$1.log 2>&1 </dev/null &
    running[$1]=$!
    local -A ports=([vpm-agent]=9477 [vpm-server]=9479 [vpm-collector]=9480)
    until (: >/dev/tcp/127.0.0.1/${{ports[$1]}}) 2>/dev/null; do
        kill -0 $! || {{ cat {folder}/$1.log; return 1; }}
        sleep 0.2
    done
}}
systemctl() {{
    [[ $1 == restart || "$1 $2" == "enable --now" ]] || return 1
    for unit in "$@"; do [[ $unit != vpm-* ]] || {{ stop $unit; start $unit; }} || return; done
}}
"""


class Machine:
    def __init__(self, node, folder):
        self.folder, self.home, self._output = folder, folder / "home", folder / "output"
        for name in "lib", "etc", "work", "home", "bin":
            (folder / name).mkdir(parents=True)
        places = {"folder": folder, "programs": Path(sys.executable).parent}
        (folder / "bin/vpm-agent").write_text(AGENT.format(**places))
        (folder / "bin/vpm-agent").chmod(0o755)
        self._shell = node.start("unshare", "--mount", "bash", stdin=subprocess.PIPE, text=True)
        self._send(SETUP.format(**places, deploy=ROOT / "deploy"))

    def _send(self, text):
        self._shell.stdin.write(text + "\n")
        self._shell.stdin.flush()

    def type(self, line):
        """Its exit status, and what it printed."""
        (status := self.folder / "status").write_text("")
        self._send(f"{{ {line}\n}} >{self._output} 2>&1 </dev/null; echo $? >{status}")
        return int(wait_until(status.read_text, line, 180)), self._output.read_text()

    def numbers(self):
        """Of its HOPs, by interface."""
        choices = (each.read_text().split() for each in self.folder.glob("lib/vpm/*/interface"))
        return {name: number for number, name in choices}


class Page:
    """The blocks of a page that begin with `# at MACHINE`, to be followed in order."""

    def __init__(self, path, machines, examples):
        """`examples` gives the machine and interface of each HOP number that the guide shows."""
        self._machines, self._examples = machines, examples
        text = (ROOT / path).read_text()
        self._blocks = re.findall(r"```\w+\n# at ([^,\n]+)(?:, in (\S+))?\n(.*?)```", text, re.S)
        assert text.count("```sh") == text.count("```sh\n# at ")

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        assert failure or self._blocks == []

    def _number(self, found):
        machine, interface = self._examples[found[0]]
        return self._machines[machine].numbers()[interface]

    def take(self):
        """The next block of commands, once the files before it are written."""
        while True:
            name, file, text = self._blocks.pop(0)
            text = re.sub(r"(?<!\d)\d{9}\b", self._number, text)
            if not file:
                return self._machines[name], text.splitlines()
            assert self._machines[name].type(f"cat >{file} <<'END'\n{text}END") == (0, "")

    def follow(self, until="", statuses=(0,)):
        """Types the next block, again and again until it works and prints what `until` matches."""
        machine, lines = self.take()
        deadline = time.monotonic() + 90 * bool(until)
        while True:
            results = [machine.type(line) for line in lines]
            printed = "".join(output for _, output in results)
            if all(status in statuses for status, _ in results) and re.search(until, printed):
                return printed
            assert time.monotonic() < deadline, f"{lines}: {[s for s, _ in results]}\n{printed}"
            time.sleep(2)

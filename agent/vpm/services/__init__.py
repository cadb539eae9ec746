"""One folder for each thing that runs, and what they share: logs, signals and systemd."""

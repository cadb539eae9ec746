from vpm.cli import main

raise SystemExit(main())

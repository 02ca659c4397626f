from drpinn_fast.cli import main

raise SystemExit(main())

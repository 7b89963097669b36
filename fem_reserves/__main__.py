"""`python -m fem_reserves`."""

from fem_reserves.cli import main

raise SystemExit(main())

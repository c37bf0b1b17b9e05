"""PEtab problems of versions 1 and 2. `study` reads them, and `building` makes the runs."""

"""Error control: ask a question at ever finer resolutions, until its answer settles."""

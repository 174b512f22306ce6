"""The steps of a run: what each reads, which method it calls and what it writes."""

"""The one simulator of ODEs. A law becomes a tape, which compiled code interprets."""

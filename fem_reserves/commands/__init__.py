"""One public function per command: it computes, writes and returns a typed result."""

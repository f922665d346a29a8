"""Files as people save them: one reader behind every command, and safe writers."""

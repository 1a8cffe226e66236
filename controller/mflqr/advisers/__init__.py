"""What looks at ticks after they are answered. An adviser only gives findings, and may be late, wrong or dead."""

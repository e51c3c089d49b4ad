"""What the lab needs of Linux: system calls, which processes are a lab's, and messages between them."""

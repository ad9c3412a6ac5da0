"""What every layer needs: errors, threads, the machine, memory and progress."""

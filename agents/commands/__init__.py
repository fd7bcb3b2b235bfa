"""One module for each command. They load torch and matplotlib only when they run, so ``--help`` is quick."""

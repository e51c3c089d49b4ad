"""The commands of `fcplab`, one file for each group. `fcprouterd.lab.main` lists them."""

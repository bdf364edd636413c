from fh.cli import main

main()

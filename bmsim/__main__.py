from bmsim.cli import main

main()

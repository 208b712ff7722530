from vmpdsl.cli.app import main

main()

from replica.cli.main import main

main()

from forecastle.cli.main import main

main()

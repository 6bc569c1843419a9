from jaxtrans.cli.app import main

main()

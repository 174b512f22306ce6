from fbdist.cli.main import main

main()

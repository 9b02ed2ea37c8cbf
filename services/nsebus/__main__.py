from nsebus.cli.main import main

main()

from mlqmc_cli.cli.main import main

main()

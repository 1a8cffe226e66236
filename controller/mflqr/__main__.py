from mflqr.commands.cli import main

main()

from mflqr_sim.cli import main

main()

from cluster.server.cli import main

main(prog_name="vice")

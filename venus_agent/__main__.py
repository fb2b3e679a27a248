from venus_agent.cli import main

main(prog_name="venus")

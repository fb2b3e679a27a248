from webadmin.cli import main

main(prog_name="codetta")

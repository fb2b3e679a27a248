from benchmarks.papers import run
from benchmarks.report import main

main(run)

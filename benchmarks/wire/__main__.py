from benchmarks.report import main
from benchmarks.wire import run

main(run)

#!/usr/bin/env bash
# A reduction that outlives its time limit. Activate qbhpc's environment, then:
#     sbatch [SLURM OPTIONS] reduce.slurm ARGUMENTS OF qbhpc.reduce
#SBATCH --job-name=qbhpc
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
# Warn this script five minutes before the limit. Allow for one batch of solves and one checkpoint.
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

# A requeued job keeps its number, and so finds its checkpoint.
checkpoint=${QBHPC_CHECKPOINT:-checkpoint-$SLURM_JOB_ID}
read -ra launcher <<<"${QBHPC_LAUNCHER:-mpiexec -n $SLURM_NTASKS}"

# Open MPI's mpiexec answers SIGTERM by killing the ranks within a second or two, and a batch system may send it to
# every process of the job. So the launcher starts with that signal blocked, and gets SIGUSR1, which it passes on.
without_sigterm=(python -c 'import os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
os.execvp(sys.argv[1], sys.argv[1:])')
"${without_sigterm[@]}" "${launcher[@]}" python -m qbhpc.reduce --checkpoint "$checkpoint" "$@" &
job=$!
trap 'kill -USR1 "$job"' USR1
trap 'cancelled=1; kill -USR1 "$job"' TERM
# A signal ends `wait` early, while the ranks are still saving.
while kill -0 "$job" 2>/dev/null; do wait "$job"; done
wait "$job"
status=$?

# SIGTERM may have come from scancel, and a job that was cancelled must not come back.
if ((status == 75)); then
    if [[ -z ${cancelled:-} ]] && ((${SLURM_RESTART_COUNT:-0} < ${QBHPC_MOST_RESTARTS:-20})); then
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Not requeued. To go on, submit with QBHPC_CHECKPOINT=$checkpoint." >&2
    fi
fi
exit "$status"

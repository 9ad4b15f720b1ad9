"""Fail unless torch, cuDNN and, if asked, apex serve each architecture. It needs no GPU."""

import argparse
import importlib.util
import subprocess

import torch

from deq.training.hardware import cudnn_serves


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("architectures", nargs="+", help="such as sm_70")
    parser.add_argument("--apex", type=int, choices=[0, 1], default=0)
    args = parser.parse_args()
    # torch.cuda.get_arch_list() is empty where there is no GPU, as in a build.
    flags = torch._C._cuda_getArchFlags() if torch.backends.cuda.is_built() else None
    built = {f"torch {torch.__version__}": flags or ""}
    if args.apex:
        kernels = importlib.util.find_spec("amp_C")
        if kernels is None or kernels.origin is None:
            raise SystemExit("apex was built without its CUDA kernels")
        built["apex"] = subprocess.check_output(
            ["cuobjdump", "--list-elf", kernels.origin], text=True
        )
    for name, listing in built.items():
        if missing := [wanted for wanted in args.architectures if wanted not in listing]:
            raise SystemExit(f"{name} has no kernels for {', '.join(missing)}")
    cudnn = torch.backends.cudnn.version()
    if cudnn is None:
        raise SystemExit("torch was built without cuDNN")
    for wanted in args.architectures:
        if not cudnn_serves(cudnn, divmod(int(wanted.removeprefix("sm_")), 10)):
            raise SystemExit(f"cuDNN {cudnn} has no kernels for {wanted}")
    print(f"{', '.join(built)} and cuDNN {cudnn}: kernels for {', '.join(args.architectures)}")


if __name__ == "__main__":
    main()

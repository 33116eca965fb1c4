"""The same as `python -m kvcompress.integrations.lm_eval`. Takes the harness's own arguments:

python integrations/lm_evaluation_harness.py --model kvcompress --model_args pretrained=MODEL,memory=1/16 --tasks TASK
"""

from lm_eval.__main__ import cli_evaluate

from kvcompress.integrations.lm_eval import CompressedLM

__all__ = ["CompressedLM"]

if __name__ == "__main__":
    cli_evaluate()

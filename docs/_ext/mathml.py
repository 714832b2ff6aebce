"""Write formulas as MathML, which browsers draw themselves, with no script and no network."""

import re

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml


def _mathml(formula, **options):
    # TeX leaves a thin space around a function's name, and MathML does not.
    formula = re.sub(r"(\\(?:ln|det|cos|sin))(?= [\w\\{])", r"\1 \\,", formula)
    formula = re.sub(r"(?<=[\w}]) (?=\\(?:ln|cos|sin)\b)", r" \\, ", formula)
    return tex2mathml(formula, **options)


def _inline(writer, node):
    writer.body.append(_mathml(node.astext()).replace("\n", ""))
    raise nodes.SkipNode


def _block(writer, node):
    formulas = (_mathml(each, as_block=True) for each in node.astext().split("\n\n") if each)
    writer.body += [writer.starttag(node, "div", CLASS="formula"), *formulas, "</div>"]
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    return {"parallel_read_safe": True}

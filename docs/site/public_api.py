"""A Griffe extension that shows mkdocstrings the package as users see it.

In the source, each name lives in a private module, constructors are made from fields at run time,
and most attributes serve the engines. So each exported name is replaced by a new object, at
`jaxrates.X`, that has the signature of run time, the annotations of the source, and only the
members that tests/public.py promises.
"""

import ast
import dataclasses
import inspect
import sys
import textwrap
from pathlib import Path

import griffe

sys.path.insert(0, str(Path(__file__).parents[2]))

import jaxrates
from tests.public import RESULTS, members, signature

MADE_BY_THE_LIBRARY = [*RESULTS, jaxrates.MartingaleReport]
# What a constructor takes for each kind of field.
FIELDS = {
    "Number": "ArrayLike",
    "Parameter": "ArrayLike | Piecewise",
    "Coefficient": "ArrayLike | Piecewise | Callable",
    "ValueT": "Value",
}
KINDS = {
    inspect.Parameter.POSITIONAL_ONLY: griffe.ParameterKind.positional_only,
    inspect.Parameter.POSITIONAL_OR_KEYWORD: griffe.ParameterKind.positional_or_keyword,
    inspect.Parameter.VAR_POSITIONAL: griffe.ParameterKind.var_positional,
    inspect.Parameter.KEYWORD_ONLY: griffe.ParameterKind.keyword_only,
    inspect.Parameter.VAR_KEYWORD: griffe.ParameterKind.var_keyword,
}
# Griffe ends an argument's name at a space, so names that share a description are joined by this.
COMMA = ",\N{NO-BREAK SPACE}"


class PublicApi(griffe.Extension):
    def on_package(self, *, pkg, **_):
        if pkg.name != "jaxrates":
            return
        self.package, self.private_types = pkg, set()
        shown = {name: self.exported(name) for name in jaxrates.__all__}
        # These give the signatures something to link to: the table in reference/index.md.
        shown |= {name: griffe.Attribute(name) for name in self.private_types}
        for name, item in shown.items():
            pkg.members[name], item.parent = item, pkg

    def exported(self, name):
        item, source = getattr(jaxrates, name), self.package[name].final_target
        if not source.is_class:
            return self.function(name, item, source)

        kind = griffe.Class(name, docstring=docstring(item))
        if item not in MADE_BY_THE_LIBRARY and not name.startswith("Abstract"):
            kind.set_member("__init__", self.constructor(item, source))
        names = members(item)
        if item in MADE_BY_THE_LIBRARY and not names:
            names = [field.name for field in dataclasses.fields(item)]
        attributes = {}
        for member in names:
            declared = source.all_members[member]
            if declared.is_function:
                kind.set_member(member, self.function(member, getattr(item, member), declared))
            else:
                attributes[member] = declared
        if attributes:
            self.list_attributes(kind.docstring, item, attributes)
        return kind

    def function(self, name, item, source):
        function = griffe.Function(
            name,
            parameters=self.parameters(item, source.parameters),
            returns=self.expression(source.returns),
            docstring=docstring(item),
        )
        function.labels = source.labels & {"classmethod", "staticmethod"}
        return function

    def constructor(self, kind, source):
        written = source.all_members.get("__init__")
        declared = written.parameters if written and written.lineno else source.all_members
        return griffe.Function("__init__", parameters=self.parameters(kind, declared))

    def parameters(self, item, declared):
        return griffe.Parameters(
            *(
                griffe.Parameter(
                    name,
                    annotation=self.expression(declared[name].annotation),
                    kind=KINDS[each.kind],
                    default=default_of(each),
                )
                for name, each in signature(item).parameters.items()
            )
        )

    def list_attributes(self, text, kind, attributes):
        """One list of fields and properties, with their types, from wherever each is described."""
        described = {}
        for base in kind.__mro__:
            for section in docstring(base).parsed if base.__doc__ else ():
                if section.kind is griffe.DocstringSectionKind.attributes:
                    for entry in section.value:
                        described.setdefault(entry.name, entry.description)
        named = {name for names in described for name in names.split(COMMA)}
        for name, declared in attributes.items():
            if name not in named:
                described[name] = declared.docstring.value if declared.docstring else ""

        entries = []
        for names, description in described.items():
            known = [attributes[name] for name in names.split(COMMA) if name in attributes]
            types = [self.spelling(each.annotation).replace("ArrayLike", "Array") for each in known]
            annotation = self.parsed(max(types, key=len)) if types else None
            entries.append(
                griffe.DocstringAttribute(names, description=description, annotation=annotation)
            )
        kinds = griffe.DocstringSectionKind
        rest = [each for each in text.parsed if each.kind not in (kinds.attributes, kinds.examples)]
        examples = [each for each in text.parsed if each.kind is kinds.examples]
        text.parsed = [*rest, griffe.DocstringSectionAttributes(entries), *examples]

    def expression(self, annotation):
        return None if annotation is None else self.parsed(self.spelling(annotation))

    def parsed(self, text):
        tree = ast.parse(text, mode="eval").body
        return griffe.get_expression(tree, parent=self.package, parse_strings=False)

    def spelling(self, annotation):
        """An annotation as text, with the package's private aliases written out."""
        if isinstance(annotation, str):
            return annotation
        if not isinstance(annotation, griffe.ExprName | griffe.ExprAttribute):
            return "".join(map(self.spelling, annotation.iterate(flat=False)))
        package, _, path = annotation.canonical_path.partition(".")
        if package != "jaxrates":
            return str(annotation)
        name = path.rpartition(".")[2]
        if name in FIELDS or name in jaxrates.__all__:
            return FIELDS.get(name, name)
        target = self.package[path]
        if target.is_attribute and str(target.value) != "Any":
            return self.spelling(target.value)
        self.private_types.add(name)
        return name


def default_of(parameter):
    if parameter.default is parameter.empty:
        return None
    return "{}" if repr(parameter.default) == "<factory>" else repr(parameter.default)


def docstring(item):
    """A docstring in the form that Griffe reads: the doctests at its end get their heading."""
    text = inspect.getdoc(item).replace("\nExample:\n", "\nExamples:\n")
    # The type that is returned is in the signature, so a plain paragraph will do for the rest.
    text = text.replace("\nReturns:\n    ", "\n**Returns:** ")
    prose, prompt, example = text.partition("\n>>> ")
    lines, in_a_list = [], False
    for line in prose.splitlines():
        if line and not line.startswith(" "):
            in_a_list = line in ("Args:", "Attributes:")
        elif in_a_list and line[4:5].strip():
            names, colon, description = line.partition(":")
            line = names.replace(", ", COMMA) + colon + description
        lines.append(line)
    if prompt:
        lines += ["", "Examples:", textwrap.indent(f">>> {example}", "    ")]
    found = griffe.Docstring("\n".join(lines))
    # Read before it has an owner, it does not repeat the signature's types beside each argument.
    found.parsed = found.parse("google", warnings=False)
    return found

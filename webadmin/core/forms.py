"""Makes `{{ form }}` come out in Bootstrap's style, for every form."""

from django import forms
from django.forms.renderers import TemplatesSetting


class StyledField(forms.BoundField):
    @property
    def is_checkbox(self) -> bool:
        return isinstance(self.field.widget, forms.CheckboxInput)

    def build_widget_attrs(
        self, attrs: dict[str, str | bool], widget: forms.Widget | None = None
    ) -> dict[str, str | bool]:
        match widget or self.field.widget:
            case forms.CheckboxInput():
                style = "form-check-input"
            case forms.RadioSelect() | forms.CheckboxSelectMultiple():
                style = "choices"
            case forms.Select():
                style = "form-select"
            case _:
                style = "form-control"
        styles = [str(self.field.widget.attrs.get("class", "")), style]
        if self.errors:
            styles.append("is-invalid")
        return {**super().build_widget_attrs(attrs, widget), "class": " ".join(styles).strip()}


class Renderer(TemplatesSetting):
    form_template_name = "core/form_fields.html"
    bound_field_class = StyledField

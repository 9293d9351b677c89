//! The builder that every form in the console uses.

use std::fmt::Display;

use maud::{Markup, html};

use super::session::Session;

pub struct Form {
    method: &'static str,
    address: String,
    class: &'static str,
    parts: Vec<Markup>,
}

impl Form {
    /// A GET form, for a request that changes nothing.
    pub fn get(page: &'static str) -> Self {
        Self {
            method: "get",
            address: format!("/console/{page}"),
            class: "inline",
            parts: Vec::new(),
        }
    }

    pub fn post(page: &'static str, session: Option<&Session>) -> Self {
        let cookie = session.and_then(|it| it.cookie.as_ref());
        Self {
            method: "post",
            ..Self::get(page)
        }
        .hidden("csrf", cookie.map_or("", |it| &it.csrf))
    }

    /// Sets the URL that the form is sent to. If a proxy has to sign the user in first, it drops the form's fields and
    /// then opens this URL, so the URL should work by itself.
    pub fn sent_to(self, address: String) -> Self {
        Self { address, ..self }
    }

    pub fn class(self, class: &'static str) -> Self {
        Self { class, ..self }
    }

    /// Adds a hidden field, unless `value` is empty.
    pub fn hidden(mut self, name: &str, value: impl Display) -> Self {
        let value = value.to_string();
        if !value.is_empty() {
            self.parts
                .push(html! { input type="hidden" name=(name) value=(value); });
        }
        self
    }

    pub fn field(mut self, field: Field) -> Self {
        self.parts.push(field.draw());
        self
    }

    pub fn button(self, label: &str) -> Markup {
        self.submit(label, "")
    }

    pub fn primary(self, label: &str) -> Markup {
        self.submit(label, "primary")
    }

    pub fn submit(self, label: &str, class: &str) -> Markup {
        html! {
            form class=(self.class) method=(self.method) action=(self.address) {
                @for part in self.parts { (part) }
                button class=(class) { (label) }
            }
        }
    }
}

enum Kind {
    Input(&'static str),
    /// A drop-down list. Each option is a value and its label.
    Choice(Vec<(String, String)>),
    Tick,
}

pub struct Field {
    kind: Kind,
    name: &'static str,
    label: &'static str,
    value: String,
    is_required: bool,
    /// Whether the label is shown inside the field, as its placeholder.
    is_compact: bool,
}

impl Field {
    fn new(kind: Kind, name: &'static str, label: &'static str, value: impl Display) -> Self {
        Self {
            kind,
            name,
            label,
            value: value.to_string(),
            is_required: false,
            is_compact: false,
        }
    }

    pub fn text(name: &'static str, label: &'static str, value: &str) -> Self {
        Self::new(Kind::Input("text"), name, label, value)
    }

    pub fn password(name: &'static str, label: &'static str) -> Self {
        Self::new(Kind::Input("password"), name, label, "").required()
    }

    pub fn date(name: &'static str, label: &'static str, value: impl Display) -> Self {
        Self::new(Kind::Input("date"), name, label, value)
    }

    pub fn number(name: &'static str, label: &'static str, value: &str) -> Self {
        Self::new(Kind::Input("number"), name, label, value).required()
    }

    pub fn tick(name: &'static str, label: &'static str, is_ticked: bool) -> Self {
        Self::new(Kind::Tick, name, label, is_ticked)
    }

    pub fn choice(
        name: &'static str,
        label: &'static str,
        chosen: impl Display,
        options: impl IntoIterator<Item = (impl Display, impl Display)>,
    ) -> Self {
        let options = options
            .into_iter()
            .map(|(value, words)| (value.to_string(), words.to_string()));
        Self::new(Kind::Choice(options.collect()), name, label, chosen)
    }

    /// Adds a first option, "any", whose value is empty.
    pub fn or_any(mut self) -> Self {
        if let Kind::Choice(options) = &mut self.kind {
            options.insert(0, (String::new(), "any".into()));
        }
        self
    }

    pub fn required(self) -> Self {
        Self {
            is_required: true,
            ..self
        }
    }

    pub fn compact(self) -> Self {
        Self {
            is_compact: true,
            ..self
        }
    }

    fn draw(self) -> Markup {
        let Self {
            name,
            label,
            value,
            is_required,
            ..
        } = self;
        html! {
            @match self.kind {
                Kind::Input(kind) if self.is_compact => {
                    input type=(kind) name=(name) value=(value) placeholder=(label) aria-label=(label) required[is_required];
                }
                Kind::Input(kind) => label.grow[kind == "text"] {
                    (label) input type=(kind) name=(name) value=(value) required[is_required] autofocus[kind == "password"];
                },
                Kind::Choice(options) => label {
                    (label)
                    select name=(name) { @for (option, words) in options { option value=(option) selected[option == value] { (words) } } }
                },
                Kind::Tick => label.tick { input type="checkbox" name=(name) value="true" checked[value == "true"] required[is_required]; (label) },
            }
        }
    }
}

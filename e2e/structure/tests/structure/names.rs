//! The names that one module imports and mentions, outside its `#[cfg(test)]` code.

use std::collections::BTreeSet;

use proc_macro2::{Spacing, TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, ImplItem, Item, ItemFn, ItemMod, ItemUse, UseTree, Visibility};

/// The segments of a path such as `crate::table::Table`.
pub(crate) type Segments = Vec<String>;

#[derive(Default)]
pub(crate) struct Names<'ast> {
    /// Each name that a `use` binds, with the path that it stands for.
    pub(crate) bindings: Vec<(String, Segments)>,
    /// The paths in its code and in its private `use`s. A re-export alone mentions nothing.
    pub(crate) mentions: BTreeSet<Segments>,
    /// The functions that it defines. One may have the name of a child.
    pub(crate) functions: BTreeSet<String>,
    /// The modules that it declares. Their content is not looked at.
    pub(crate) children: Vec<&'ast ItemMod>,
}

impl<'ast> Names<'ast> {
    pub(crate) fn of(items: &'ast [Item]) -> Self {
        let mut names = Self::default();
        items.iter().for_each(|item| names.visit_item(item));
        names
    }

    /// The arguments of macros and attributes are not parsed, so any `a::b` in them is taken for a
    /// path.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut is_in_separator) = (Segments::new(), false);
        for token in tokens {
            match token {
                TokenTree::Ident(name) if is_in_separator => {
                    path.push(name.to_string());
                    is_in_separator = false;
                }
                TokenTree::Punct(mark)
                    if mark.as_char() == ':'
                        && (is_in_separator || mark.spacing() == Spacing::Joint) =>
                {
                    is_in_separator = true;
                }
                other => {
                    self.mentions.insert(std::mem::take(&mut path));
                    is_in_separator = false;
                    match other {
                        TokenTree::Ident(name) => path.push(name.to_string()),
                        TokenTree::Group(group) => self.add_tokens(group.stream()),
                        TokenTree::Punct(_) | TokenTree::Literal(_) => {}
                    }
                }
            }
        }
        self.mentions.insert(path);
    }

    fn add_use(&mut self, mut path: Segments, tree: &UseTree, is_re_export: bool) {
        let (original, alias) = match tree {
            UseTree::Path(inner) => {
                path.push(inner.ident.to_string());
                return self.add_use(path, &inner.tree, is_re_export);
            }
            UseTree::Group(group) => {
                group.items.iter().for_each(|tree| self.add_use(path.clone(), tree, is_re_export));
                return;
            }
            // Which names a glob brings is not worked out, so it counts as a use of its module.
            UseTree::Glob(_) => {
                path.push("*".into());
                self.mentions.insert(path);
                return;
            }
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
        };
        if original != "self" {
            path.push(original.to_string());
        }
        if !is_re_export {
            self.mentions.insert(path.clone());
        }
        self.bindings.extend(alias.or_else(|| path.last().cloned()).map(|name| (name, path)));
    }
}

impl<'ast> Visit<'ast> for Names<'ast> {
    fn visit_item(&mut self, item: &'ast Item) {
        if !is_for_tests(attributes_of(item)) {
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item(&mut self, item: &'ast ImplItem) {
        if !matches!(item, ImplItem::Fn(method) if is_for_tests(&method.attrs)) {
            visit::visit_impl_item(self, item);
        }
    }

    fn visit_item_fn(&mut self, function: &'ast ItemFn) {
        self.functions.insert(function.sig.ident.to_string());
        visit::visit_item_fn(self, function);
    }

    fn visit_item_mod(&mut self, child: &'ast ItemMod) {
        self.children.push(child);
    }

    fn visit_item_use(&mut self, item: &'ast ItemUse) {
        self.add_use(Segments::new(), &item.tree, !matches!(item.vis, Visibility::Inherited));
    }

    fn visit_token_stream(&mut self, tokens: &'ast TokenStream) {
        self.add_tokens(tokens.clone());
    }

    fn visit_path(&mut self, path: &'ast syn::Path) {
        self.mentions.insert(path.segments.iter().map(|part| part.ident.to_string()).collect());
        visit::visit_path(self, path);
    }
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let mut lists = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    lists.any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

fn attributes_of(item: &Item) -> &[Attribute] {
    match item {
        Item::Const(item) => &item.attrs,
        Item::Enum(item) => &item.attrs,
        Item::Fn(item) => &item.attrs,
        Item::Impl(item) => &item.attrs,
        Item::Macro(item) => &item.attrs,
        Item::Mod(item) => &item.attrs,
        Item::Static(item) => &item.attrs,
        Item::Struct(item) => &item.attrs,
        Item::Trait(item) => &item.attrs,
        Item::Type(item) => &item.attrs,
        Item::Use(item) => &item.attrs,
        _ => &[],
    }
}

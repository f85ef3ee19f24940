//! The groups of a dependency string (PMS 8.2), whatever its words stand for.
//!
//! Nesting is limited here, so whatever walks the result may recurse.

use std::str::SplitAsciiWhitespace;

use super::problem::blame;

const MAX_DEPTH: usize = 100;

pub enum Node<'a> {
    Word(&'a str),
    Group(GroupKind<'a>, Vec<Node<'a>>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum GroupKind<'a> {
    AllOf,
    AnyOf,
    /// `flag? ( )` or `!flag? ( )`.
    If {
        word: &'a str,
        flag: &'a str,
        is_on: bool,
    },
}

pub fn parse(text: &str) -> Result<Vec<Node<'_>>, String> {
    // A parenthesis that touches a word is the likeliest cause of any error, so it gets the blame.
    let is_glued =
        |word: &&str| word.len() > 1 && word.matches('(').count() != word.matches(')').count();
    nodes(&mut text.split_ascii_whitespace(), 0).map_err(|problem| {
        let glued = text.split(' ').find(is_glued);
        glued.map_or(problem, |word| {
            blame(word, "needs a space beside its parenthesis")
        })
    })
}

/// Reads to the end of the present group, or at depth 0 to the end of the text.
fn nodes<'a>(words: &mut SplitAsciiWhitespace<'a>, depth: usize) -> Result<Vec<Node<'a>>, String> {
    if depth > MAX_DEPTH {
        return Err(format!("nests groups more than {MAX_DEPTH} deep"));
    }
    let mut found = Vec::new();
    loop {
        let word = match (words.next(), depth) {
            (None, 0) | (Some(")"), 1..) => return Ok(found),
            (None | Some(")"), _) => return Err("has unbalanced parentheses".to_owned()),
            (Some("->"), _) => return Err(blame("->", "is allowed only in SRC_URI")),
            (Some(word), _) => word,
        };
        let Some(kind) = opened_by(word) else {
            found.push(Node::Word(word));
            continue;
        };
        if kind != GroupKind::AllOf && words.next() != Some("(") {
            return Err(blame(word, "is not followed by a group in parentheses"));
        }
        let members = nodes(words, depth + 1)?;
        if members.is_empty() {
            return Err(blame(word, "starts an empty group"));
        }
        found.push(Node::Group(kind, members));
    }
}

fn opened_by(word: &str) -> Option<GroupKind<'_>> {
    match word {
        "(" => Some(GroupKind::AllOf),
        "||" => Some(GroupKind::AnyOf),
        _ => word.strip_suffix('?').map(|condition| GroupKind::If {
            word,
            flag: condition.strip_prefix('!').unwrap_or(condition),
            is_on: !condition.starts_with('!'),
        }),
    }
}

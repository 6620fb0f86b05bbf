//! What a reader has assumed of a table, so that a refusal can name the flag that settles it.

/// What was assumed of a table, and what `--columns` would call its columns.
#[derive(Clone)]
pub(super) struct Guesses {
    pub time_unit: bool,
    pub length_unit: bool,
    /// Then the user has been asked about the speeds, and has answered.
    pub has_said_units: bool,
    pub naming: Naming,
    pub time: String,
    pub node: Option<String>,
    pub axes: [String; 2],
    /// The titles that were not used.
    pub others: Vec<String>,
}

/// How it is known which rows belong together.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Naming {
    Said,
    Titled,
    /// By a title such as `id`.
    Vague,
    None,
}

impl Guesses {
    /// The flag for this very reading, with a unit of time and these roles for the axes.
    pub fn flag(&self, unit: &str, [east, north]: [&str; 2]) -> String {
        let (time, [x, y]) = (&self.time, &self.axes);
        let node = self.node.as_ref().map_or_else(String::new, |node| format!(",node={node}"));
        format!("--columns time={time}{unit}{node},{east}={x},{north}={y}")
    }

    pub fn which_column(&self) -> String {
        let others = match &self.others[..] {
            [] => String::new(),
            titles => format!(", perhaps one of {}", titles.join(", ")),
        };
        format!("--columns node=TITLE names the column that tells the nodes apart{others}")
    }
}

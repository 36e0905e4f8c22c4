//! A sequence diagram in SVG: for each channel, two lifelines and a row for each record.

use std::fmt::Write;

use super::Clock;
use crate::cli::printable;
use crate::trace::capture::Side;
use crate::trace::check::{Checker, Finding, Severity};
use crate::trace::describe::{Description, Layer};
use crate::trace::protocol::{Step, per_channel};

const WIDTH: usize = 1000;
const CLIENT_X: usize = 170;
const SERVER_X: usize = 940;
const MIDDLE: usize = (CLIENT_X + SERVER_X) / 2;
const LINE_HEIGHT: usize = 16;
/// As many characters as fit between the lifelines.
const COLUMNS: usize = 100;

const STYLE: &str = "text{font:12px 'DejaVu Sans Mono',Menlo,Consolas,monospace;fill:#1f2328}\
    .head{font-weight:bold;font-size:14px}.margin,.link text,.channel text{fill:#656d76}\
    path{fill:#1f2328;stroke:#1f2328}.life,.link path{fill:#8c959f;stroke:#8c959f}\
    .memory text{fill:#0550ae}.memory path{fill:#0550ae;stroke:#0550ae}\
    .memory .shaft{stroke-dasharray:5 4}\
    .trouble text,.error text{fill:#a40e26}.trouble path{fill:#cf222e;stroke:#cf222e}\
    .error rect{fill:#ffebe9;stroke:#cf222e}.remark rect{fill:#fff8c5;stroke:#d4a72c}";

struct Row {
    record: u64,
    seconds: Option<f64>,
    from: Side,
    description: Description,
}

#[derive(Default)]
struct Section {
    path: String,
    checker: Checker,
    rows: Vec<Row>,
    findings: Vec<Finding>,
}

pub(super) struct Diagram {
    limit: usize,
    clock: Clock,
    sections: Vec<Section>,
    /// Those drawn, and those beyond the limit.
    records: usize,
}

impl Diagram {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, clock: Clock::default(), sections: Vec::new(), records: 0 }
    }

    /// Takes every record, and draws those that come with a description.
    pub(super) fn add(&mut self, step: &Step<'_>, description: Option<Description>) {
        let (record, seconds) = (step.record.number, self.clock.seconds(&step.record));
        let (section, mut findings) = (per_channel(&mut self.sections, &step.record), Vec::new());
        section.checker.check(step, &mut findings);
        self.records += usize::from(description.is_some());
        if let Some(description) = description.filter(|_| self.records <= self.limit) {
            section.path.clone_from(&step.record.channel.path);
            section.rows.push(Row { record, seconds, from: step.from(), description });
        }
        section.keep(findings);
    }

    pub(super) fn finish(mut self) -> Option<String> {
        let mut canvas = Canvas { body: String::new(), y: 8 };
        for section in self.sections.iter_mut().filter(|section| !section.rows.is_empty()) {
            let mut findings = Vec::new();
            section.checker.finish(&mut findings);
            section.keep(findings);
            canvas.section(section);
        }
        if let left_out @ 1.. = self.records.saturating_sub(self.limit) {
            canvas.note(
                "remark",
                &format!("{left_out} more records are left out; see --limit and --records"),
            );
        }
        let Canvas { body, y: height } = canvas;
        let size =
            format!("width=\"{WIDTH}\" height=\"{height}\" viewBox=\"0 0 {WIDTH} {height}\"");
        (self.records > 0).then(|| {
            format!(
                "<svg xmlns=\"http://www.w3.org/2000/svg\" {size}>\n<style>{STYLE}</style>\n\
                 <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{body}</svg>\n"
            )
        })
    }
}

impl Section {
    fn keep(&mut self, findings: Vec<Finding>) {
        for finding in findings {
            let is_drawn =
                self.rows.binary_search_by_key(&finding.record, |row| row.record).is_ok();
            let is_repeat = finding.rule.severity == Severity::Quirk
                && self.findings.iter().any(|known| known.rule == finding.rule);
            if is_drawn && !is_repeat {
                self.findings.push(finding);
            }
        }
    }
}

struct Canvas {
    body: String,
    y: usize,
}

impl Canvas {
    fn section(&mut self, section: &Section) {
        self.y += LINE_HEIGHT;
        self.text(CLIENT_X, "middle", "head", "client");
        self.text(SERVER_X, "middle", "head", "server");
        self.text(MIDDLE, "middle", "head", &wrap(&section.path, 76)[0]);
        self.y += 8;
        let top = self.y;
        for row in &section.rows {
            self.row(row);
            for Finding { rule, text, .. } in
                section.findings.iter().filter(|finding| finding.record == row.record)
            {
                self.note(
                    if rule.severity == Severity::Error { "error" } else { "remark" },
                    &format!("{}: {text}", rule.name),
                );
            }
        }
        let bottom = self.y + 8;
        let lifelines = format!("M{CLIENT_X} {top}V{bottom}M{SERVER_X} {top}V{bottom}");
        let _ = writeln!(self.body, "<path class=\"life\" d=\"{lifelines}\"/>");
        self.y = bottom + LINE_HEIGHT;
    }

    fn row(&mut self, row: &Row) {
        let Description { layer, is_trouble, .. } = row.description;
        let class = ["channel", "link", "vio", "memory"][layer as usize];
        let _ = writeln!(
            self.body,
            "<g class=\"{class}{}\">",
            if is_trouble { " trouble" } else { "" }
        );
        let (start, end, back, anchor) = match row.from {
            Side::Client => (CLIENT_X, SERVER_X, -9, "start"),
            Side::Server => (SERVER_X, CLIENT_X, 9, "end"),
        };
        for line in wrap(&row.description.line(), COLUMNS) {
            self.y += LINE_HEIGHT;
            self.text(start.saturating_add_signed(-back), anchor, "", &line);
        }
        let time = row.seconds.map_or(String::new(), |seconds| format!(" {seconds:.6}"));
        self.text(CLIENT_X - 12, "end", "margin", &format!("#{}{time}", row.record));
        let y = self.y + 6;
        // What happens to the channel passes to no one.
        if layer != Layer::Channel {
            let _ = write!(self.body, "<path class=\"shaft\" d=\"M{start} {y}H{end}\"/>");
            let _ = write!(self.body, "<path d=\"M{end} {y}l{back} -3v6z\"/>");
        }
        self.body += "</g>\n";
        self.y = y + 4;
    }

    fn note(&mut self, class: &str, text: &str) {
        let lines = wrap(text, COLUMNS - 2);
        let (x, width, height) =
            (CLIENT_X + 12, SERVER_X - CLIENT_X - 24, lines.len() * LINE_HEIGHT + 8);
        self.y += 2;
        let place = format!("x=\"{x}\" y=\"{}\" width=\"{width}\" height=\"{height}\"", self.y);
        let _ = writeln!(self.body, "<g class=\"{class}\"><rect {place} rx=\"4\"/>");
        for line in lines {
            self.y += LINE_HEIGHT;
            self.text(x + 10, "start", "", &line);
        }
        self.body += "</g>\n";
        self.y += 12;
    }

    fn text(&mut self, x: usize, anchor: &str, class: &str, text: &str) {
        let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        // XML forbids these two even as references.
        let text = text.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
        let class = if class.is_empty() { String::new() } else { format!(" class=\"{class}\"") };
        let place = format!("x=\"{x}\" y=\"{}\" text-anchor=\"{anchor}\"", self.y);
        let _ = writeln!(self.body, "<text {place}{class}>{text}</text>");
    }
}

/// At least one line, and at most four.
fn wrap(text: &str, columns: usize) -> Vec<String> {
    let mut lines = vec![String::new()];
    for word in printable(text).split(' ') {
        let word: String = word.chars().take(columns).collect();
        match lines.last_mut() {
            Some(line) if line.is_empty() => *line = word,
            Some(line) if line.chars().count() + word.chars().count() < columns => {
                *line += &format!(" {word}")
            }
            _ => lines.push(word),
        }
    }
    lines.truncate(4);
    lines
}

//! Draws each ratio as a bar, with the range of its rounds and its target.

use crate::report::Score;

const WIDTH: f64 = 760.0;
/// Where the bars start and may end.
const LEFT: f64 = 250.0;
const RIGHT: f64 = 640.0;
const TOP: f64 = 64.0;
const LINE: f64 = 24.0;
/// A bar beyond this is cut off, so that one outlier does not flatten the rest.
const LONGEST: f64 = 4.0;
const STYLE: &str = "text { font: 13px system-ui, sans-serif; fill: #1f2328 } .group { font-weight: 600 } \
    .note { fill: #59636e; font-size: 12px } .grid { stroke: #e1e4e8 } .even { stroke: #8c959f } \
    .met { fill: #7fbfb2 } .missed { fill: #f0a868 } .range { stroke: #1f2328 } \
    .target { stroke: #b3261e; stroke-width: 2.5 } .cut { stroke: #fff; stroke-width: 5 }";

pub(crate) fn draw(scores: &[Score]) -> String {
    let most = scores
        .iter()
        .map(|score| score.ratio().max(score.target))
        .fold(1.5, f64::max);
    let end = ((most * 2.0 + 0.1).ceil() / 2.0).min(LONGEST);
    let x = |ratio: f64| (LEFT + ratio.min(end) / end * (RIGHT - LEFT)).round();
    let (mut y, mut grid, mut marks) = (TOP, String::new(), String::new());
    for group in scores.chunk_by(|one, next| one.group == next.group) {
        marks += &format!(
            r#"<text class="group" x="16" y="{}">{}</text>"#,
            y + 18.0,
            group[0].group
        );
        y += LINE + 2.0;
        for half in 0..=(end * 2.0) as u32 {
            let (x, class) = (
                x(f64::from(half) / 2.0),
                if half == 2 { "even" } else { "grid" },
            );
            grid += &format!(
                r#"<path class="{class}" d="M{x} {y}v{}"/>"#,
                LINE * group.len() as f64
            );
        }
        for score in group {
            marks += &bar(score, y + LINE / 2.0, &x);
            y += LINE;
        }
        y += 6.0;
    }
    for half in 0..=(end * 2.0) as u32 {
        let (ratio, y) = (f64::from(half) / 2.0, y + 10.0);
        grid += &format!(
            r#"<text class="note" x="{}" y="{y}" text-anchor="middle">{ratio:.1}</text>"#,
            x(ratio)
        );
    }
    let height = y + 26.0;
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img">
<title>Stepgate's measured ratios and their targets</title>
<style>{STYLE}</style>
<rect width="100%" height="100%" fill="#fff"/>
<text class="group" x="16" y="26" style="font-size: 16px">Stepgate's cost as a ratio; shorter is better</text>
<rect class="met" x="16" y="40" width="22" height="12"/><text class="note" x="44" y="50">median of the rounds</text>
<path class="range" d="M190 46h22"/><text class="note" x="218" y="50">their range</text>
<path class="target" d="M310 38v16"/><text class="note" x="318" y="50">target</text>
{grid}
{marks}</svg>
"##
    )
}

fn bar(score: &Score, y: f64, x: &dyn Fn(f64) -> f64) -> String {
    let (name, ratio, [least, most]) = (&score.name, score.ratio(), score.ratios.range().map(x));
    let (class, text) = (if score.is_met() { "met" } else { "missed" }, y + 4.5);
    [
        format!(r#"<text x="28" y="{text}">{name}</text>"#),
        format!(
            r#"<rect class="{class}" x="{LEFT}" y="{}" width="{}" height="14"/>"#,
            y - 7.0,
            x(ratio) - LEFT
        ),
        if ratio > LONGEST {
            format!(
                r#"<path class="cut" d="M{} {}l8 -16"/>"#,
                RIGHT - 24.0,
                y + 8.0
            )
        } else {
            String::new()
        },
        format!(r#"<path class="range" d="M{least} {y}H{most}"/>"#),
        format!(
            r#"<path class="target" d="M{} {}v20"/>"#,
            x(score.target),
            y - 10.0
        ),
        format!(
            r#"<text x="{}" y="{text}" text-anchor="end">{ratio:.2}</text>"#,
            RIGHT + 48.0
        ),
        format!(
            "<text class=\"note\" x=\"{}\" y=\"{text}\">{class}</text>\n",
            RIGHT + 58.0
        ),
    ]
    .concat()
}

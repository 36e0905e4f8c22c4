# The ratios as an SVG bar chart on a logarithmic axis: jq -rf chart.jq RESULTS.json
def x: 680 + 60 * ([[log2, -2] | max, 4] | min) | round;
def text($x; $y; $anchor): "<text x=\"\($x)\" y=\"\($y)\" text-anchor=\"\($anchor)\">\(@html)</text>";

[.rows[] | select(.peer and .goal and (.ours.name | IN("crowded", "spinning") | not))]
| (70 + 26 * length) as $height
| "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 1000 \($height)\" font-family=\"sans-serif\" font-size=\"13\">",
  "<rect width=\"1000\" height=\"\($height)\" fill=\"white\"/>",
  ("Our rate over the peer's. Blue reaches its goal, the black mark; orange falls short." | text(500; 20; "middle")),
  (0.25, 0.5, 1, 2, 4, 8, 16
   | x as $x | "<path d=\"M\($x) 34V\($height - 28)\" stroke=\"#ccc\"/>", ("\(.)x" | text($x; $height - 12; "middle"))),
  (to_entries[] | (40 + 26 * .key) as $y | .value
   | ("\(.work), against \(.peer.name)" | text(550; $y + 13; "end")),
     "<path d=\"M\(1 | x) \($y + 9)H\(.ratio | x)\" stroke-width=\"16\" stroke=\"\(if .reached then "#2b6cb0" else "#dd6b20" end)\"/>",
     "<path d=\"M\(.goal | x) \($y - 2)v22\" stroke-width=\"2\" stroke=\"black\"/>",
     ("\(.ratio * 100 | round / 100)x" | text(990; $y + 13; "end"))),
  "</svg>"

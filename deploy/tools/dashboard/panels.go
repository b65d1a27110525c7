package main

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/grafana/grafana-foundation-sdk/go/common"
	"github.com/grafana/grafana-foundation-sdk/go/dashboard"
	"github.com/grafana/grafana-foundation-sdk/go/prometheus"
	"github.com/grafana/grafana-foundation-sdk/go/stat"
	"github.com/grafana/grafana-foundation-sdk/go/statetimeline"
	"github.com/grafana/grafana-foundation-sdk/go/timeseries"
)

var source = common.DataSourceRef{Type: new("prometheus"), Uid: new("${datasource}")}

// In a query, CACHE stands for the labels of the chosen server and VOLUME for those of the chosen volumes.
var selectors = strings.NewReplacer("CACHE", `instance="$instance"`, "VOLUME", `instance="$instance", volume=~"$volume"`)

type series struct{ legend, expr string }

func (s series) query(position int) *prometheus.DataqueryBuilder {
	return prometheus.NewDataqueryBuilder().RefId(string(rune('A' + position))).Expr(selectors.Replace(s.expr)).LegendFormat(s.legend)
}

func legend() *common.VizLegendOptionsBuilder {
	return common.NewVizLegendOptionsBuilder().ShowLegend(true).DisplayMode(common.LegendDisplayModeList).Placement(common.LegendPlacementBottom)
}

func graph(title, description, unit string, all ...series) *timeseries.PanelBuilder {
	panel := timeseries.NewPanelBuilder().Title(title).Description(description).Datasource(source).
		Span(12).Height(8).Unit(unit).Min(0).FillOpacity(10).Legend(legend()).
		Tooltip(common.NewVizTooltipOptionsBuilder().Mode(common.TooltipDisplayModeMulti).Sort(common.SortOrderDescending)).
		OverrideByRegexp("/.*\\((budget|limit)\\)$/", []dashboard.DynamicConfigValue{
			{Id: "custom.lineStyle", Value: map[string]any{"fill": "dash", "dash": []int{10, 10}}},
			{Id: "custom.fillOpacity", Value: 0},
		})
	for i, s := range all {
		panel.WithTarget(s.query(i).Range())
	}
	return panel
}

func figure(title, description, unit, expr string) *stat.PanelBuilder {
	return stat.NewPanelBuilder().Title(title).Description(description).Datasource(source).
		Span(4).Height(4).Unit(unit).ColorMode(common.BigValueColorModeNone).GraphMode(common.BigValueGraphModeNone).
		ReduceOptions(common.NewReduceDataOptionsBuilder().Calcs([]string{"lastNotNull"})).
		WithTarget(series{title, expr}.query(0).Instant())
}

type look struct{ text, color string }

// numbered shows the values 0, 1, 2 and so on as words.
func numbered(looks ...look) []dashboard.ValueMapping {
	values := dashboard.NewValueMap()
	for i, l := range looks {
		values.Options[strconv.Itoa(i)] = dashboard.ValueMappingResult{Text: &l.text, Color: &l.color, Index: new(int32(i))}
	}
	return []dashboard.ValueMapping{{ValueMap: values}}
}

// powerTimeline folds the gauge of each state into one number for each volume.
func powerTimeline() *statetimeline.PanelBuilder {
	states := []look{{"standby", "green"}, {"waking", "yellow"}, {"active", "orange"}, {"draining", "blue"}, {"cannot-stop", "gray"}}
	var terms []string
	for i, state := range states {
		terms = append(terms, fmt.Sprintf(`ssdcached_power_state{VOLUME, state=%q} * %d`, state.text, i))
	}
	return statetimeline.NewPanelBuilder().Title("Power state").
		Description("As the daemon knows it. A scrape never asks the drive.").Datasource(source).
		Span(24).Height(6).MergeValues(true).ShowValue(common.VisibilityModeAuto).RowHeight(0.9).FillOpacity(80).Legend(legend()).
		ColorScheme(dashboard.NewFieldColorBuilder().Mode(dashboard.FieldColorModeIdPaletteClassic)).Mappings(numbered(states...)).
		WithTarget(series{"{{volume}}", "sum by (volume) (" + strings.Join(terms, " or ") + ")"}.query(0).Range())
}

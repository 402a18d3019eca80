package status

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// needNoAdvice are the reasons of conditions that are well, and those that no condition has.
var needNoAdvice = strings.Fields(`
	AgentAlive Arrived Available Checked Claimed Configured Connected DryRun Equal Evacuated Filled Found Granted HandedOver HasRoom Healthy
	InSync Issued NoLastCopy Paired PinOnly Placed Restored Scheduled Serving Stored Taken Verified Whole WithinTarget
	CheckpointSkipped CopyLeaving CopyPlaced CopyRemoved Lost ShardsLeft`)

// Reasons travel from agents and other sites into conditions, so the test reads them from the source.
func TestEveryReasonHasAdvice(t *testing.T) {
	reasons := reasonsIn(t, "../../api", "../../controllers", "../../node-agent", "../agentapi", "../call", "../site", "../transfer", "../repository")
	for _, sample := range []string{"NoMember", "Diverged", "BadCredentials", "SiteUnreachable", "Interrupted", "NeedsMissing", "Unpaired"} {
		if reasons[sample] == "" {
			t.Errorf("the search misses %s", sample)
		}
	}
	for _, reason := range slices.Sorted(maps.Keys(reasons)) {
		if _, found := lookUp(reason); !found && !slices.Contains(needNoAdvice, reason) {
			t.Errorf("%s: add %s to the manual in advice.go, or to needNoAdvice if nothing is wrong then", reasons[reason], reason)
		}
	}
}

var reasonPattern = regexp.MustCompile(`^[A-Z][A-Za-z]+$`)

// reasonsIn returns where each text stands that is given to a parameter, field or variable named reason.
func reasonsIn(t *testing.T, folders ...string) map[string]string {
	positions := token.NewFileSet()
	var nodes []ast.Node
	for _, folder := range folders {
		err := filepath.WalkDir(folder, func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
				return err
			}
			file, err := parser.ParseFile(positions, path, nil, parser.SkipObjectResolution)
			if err == nil {
				nodes = slices.AppendSeq(nodes, ast.Preorder(file))
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	// A closure's name holds only in its file.
	fileOf := func(n ast.Node) string { return positions.Position(n.Pos()).Filename }
	takers, constants := declarations(nodes, fileOf)
	reasons := map[string]string{}
	var note func(ast.Expr)
	note = func(e ast.Expr) {
		if call, ok := e.(*ast.CallExpr); ok && nameOf(call.Fun) == "Or" {
			for _, arg := range call.Args {
				note(arg)
			}
		}
		for _, text := range append(constants[nameOf(e)], textOf(e)) {
			if reasonPattern.MatchString(text) {
				reasons[text] = positions.Position(e.Pos()).String()
			}
		}
	}
	noteAt := func(taker ast.Expr, values []ast.Expr) {
		if taker == nil {
			return
		}
		for _, i := range slices.Concat(takers[nameOf(taker)], takers[fileOf(taker)+nameOf(taker)]) {
			if i < len(values) {
				note(values[i])
			}
		}
	}
	for _, node := range nodes {
		switch n := node.(type) {
		case *ast.CallExpr:
			noteAt(n.Fun, n.Args)
		case *ast.CompositeLit:
			noteAt(n.Type, n.Elts)
		case *ast.KeyValueExpr:
			if isReason(n.Key) {
				note(n.Value)
			}
		case *ast.AssignStmt:
			if i := slices.IndexFunc(n.Lhs, isReason); i >= 0 && i < len(n.Rhs) {
				note(n.Rhs[i])
			}
		}
	}
	return reasons
}

// declarations returns where functions and structs take a reason, and the constants' texts, by name.
func declarations(nodes []ast.Node, fileOf func(ast.Node) string) (takers map[string][]int, constants map[string][]string) {
	takers, constants = map[string][]int{}, map[string][]string{}
	declare := func(name string, fields *ast.FieldList) {
		var names []*ast.Ident
		for _, field := range fields.List {
			names = append(names, field.Names...)
		}
		if i := slices.IndexFunc(names, func(name *ast.Ident) bool { return isReason(name) }); i >= 0 {
			takers[name] = append(takers[name], i)
		}
	}
	for _, node := range nodes {
		switch n := node.(type) {
		case *ast.FuncDecl:
			declare(n.Name.Name, n.Type.Params)
		case *ast.TypeSpec:
			if fields, ok := n.Type.(*ast.StructType); ok {
				declare(n.Name.Name, fields.Fields)
			}
		case *ast.AssignStmt:
			if closure, ok := n.Rhs[0].(*ast.FuncLit); ok {
				declare(fileOf(n)+nameOf(n.Lhs[0]), closure.Type.Params)
			}
		case *ast.ValueSpec:
			for i, value := range n.Values {
				constants[n.Names[i].Name] = append(constants[n.Names[i].Name], textOf(value))
			}
		}
	}
	return takers, constants
}

func isReason(e ast.Expr) bool { return strings.EqualFold(nameOf(e), "reason") }

func nameOf(e ast.Expr) string {
	switch e := e.(type) {
	case *ast.Ident:
		return e.Name
	case *ast.SelectorExpr:
		return e.Sel.Name
	}
	return ""
}

func textOf(e ast.Expr) string {
	if literal, ok := e.(*ast.BasicLit); ok {
		text, _ := strconv.Unquote(literal.Value)
		return text
	}
	return ""
}

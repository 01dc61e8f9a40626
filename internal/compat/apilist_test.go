package compat

import (
	"fmt"
	"go/types"
	"reflect"
	"slices"
	"strings"
)

// An apiLister describes an API as its callers see it, so that the lines survive a move:
//
//   - A type with a public alias goes by that alias, wherever it is declared.
//   - Any other internal or unexported type is called "hidden". Its members are listed under the place that mentions it.
//   - Parameters have no names, and promoted fields and methods count as the type's own.
type apiLister struct {
	lines     listing
	aliases   map[*types.TypeName]string
	expanding map[*types.TypeName]bool // the hidden types being listed, since one may mention itself
}

func listAPI(packages []*types.Package) listing {
	var exported []types.Object
	for _, pkg := range packages {
		for _, name := range pkg.Scope().Names() {
			object := pkg.Scope().Lookup(name)
			if object.Exported() {
				exported = append(exported, object)
			}
		}
	}
	l := apiLister{listing{}, map[*types.TypeName]string{}, map[*types.TypeName]bool{}}
	for _, object := range exported {
		l.noteAlias(object, packages)
	}
	for _, object := range exported {
		l.listObject(object)
	}
	return l.lines
}

func qualifiedName(object types.Object) string {
	if object.Pkg() == nil {
		return object.Name()
	}
	return strings.TrimPrefix(object.Pkg().Path(), module+"/") + "." + object.Name()
}

func inModule(name *types.TypeName) bool {
	return name.Pkg() != nil && strings.HasPrefix(name.Pkg().Path(), module+"/")
}

func isHidden(name *types.TypeName) bool {
	if !inModule(name) {
		return false
	}
	isInternal := slices.Contains(strings.Split(name.Pkg().Path(), "/"), "internal")
	return isInternal || !name.Exported()
}

func (l apiLister) noteAlias(object types.Object, public []*types.Package) {
	_, isType := object.(*types.TypeName)
	target, isNamed := types.Unalias(object.Type()).(*types.Named)
	if !isType || !isNamed || !inModule(target.Obj()) {
		return
	}
	name := target.Obj()
	hasPublicName := name.Exported() && slices.Contains(public, name.Pkg())
	if !hasPublicName && l.aliases[name] == "" {
		l.aliases[name] = qualifiedName(object)
	}
}

func (l apiLister) listObject(object types.Object) {
	name := qualifiedName(object)
	switch object := object.(type) {
	case *types.Const:
		l.lines.add("%s const %s = %s", name, l.spell(name, object.Type()), object.Val().ExactString())
	case *types.Var:
		l.lines.add("%s var %s", name, l.spell(name, object.Type()))
	case *types.Func:
		l.lines.add("%s %s", name, l.spell(name, object.Type()))
	case *types.TypeName:
		spelled := l.spell(name, object.Type())
		if spelled != name {
			l.lines.add("%s alias of %s", name, spelled)
		}
		l.listType(name, types.Unalias(object.Type()))
	}
}

func (l apiLister) listType(name string, typ types.Type) {
	if types.Comparable(typ) {
		l.lines.add("%s comparable", name)
	}
	switch underlying := typ.Underlying().(type) {
	case *types.Struct:
		l.lines.add("%s type struct", name)
		l.listFields(name, typ, underlying, nil)
	default:
		// An interface is spelled whole, because a new method breaks those who implement it.
		l.lines.add("%s type %s", name, l.spell(name, underlying))
	}
	l.listMethods(name, typ)
}

// listFields lists the fields of part that can be selected on owner. The outer structs lead from owner to part.
func (l apiLister) listFields(name string, owner types.Type, part *types.Struct, outer []*types.Struct) {
	if slices.Contains(outer, part) {
		return
	}
	for i := range part.NumFields() {
		field := part.Field(i)
		selected, _, _ := types.LookupFieldOrMethod(owner, true, field.Pkg(), field.Name())
		if field.Exported() && selected == field {
			place := name + "." + field.Name()
			l.lines.add("%s field %s", place, l.spell(place, field.Type()))
			if len(outer) == 0 {
				l.lines.add("%s can be set in a literal", place)
			}
			key := reflect.StructTag(part.Tag(i)).Get("json")
			if key != "" {
				l.lines.add("%s json %s", place, key)
			}
		}
		inner, isStruct := dereference(field.Type()).Underlying().(*types.Struct)
		if field.Embedded() && isStruct {
			l.listFields(name, owner, inner, append(outer, part))
		}
	}
}

func dereference(typ types.Type) types.Type {
	pointer, isPointer := types.Unalias(typ).(*types.Pointer)
	if isPointer {
		return pointer.Elem()
	}
	return typ
}

func (l apiLister) listMethods(name string, typ types.Type) {
	for receiver, set := range map[string]*types.MethodSet{
		"value":   types.NewMethodSet(typ),
		"pointer": types.NewMethodSet(types.NewPointer(typ)),
	} {
		for method := range set.Methods() {
			if method.Obj().Exported() {
				place := name + "." + method.Obj().Name()
				l.lines.add("%s method on %s %s", place, receiver, l.spell(place, method.Type()))
			}
		}
	}
}

// spell writes a type that is mentioned at place.
func (l apiLister) spell(place string, typ types.Type) string {
	switch typ := types.Unalias(typ).(type) {
	case *types.Named:
		return l.spellNamed(place, typ)
	case *types.Basic:
		return types.Typ[typ.Kind()].Name() // byte and uint8 are one type
	case *types.Pointer:
		return "*" + l.spell(place, typ.Elem())
	case *types.Slice:
		return "[]" + l.spell(place, typ.Elem())
	case *types.Array:
		return fmt.Sprintf("[%d]%s", typ.Len(), l.spell(place, typ.Elem()))
	case *types.Map:
		return fmt.Sprintf("map[%s]%s", l.spell(place+".key", typ.Key()), l.spell(place, typ.Elem()))
	case *types.Chan:
		keyword := map[types.ChanDir]string{types.SendRecv: "chan", types.SendOnly: "chan<-", types.RecvOnly: "<-chan"}
		return keyword[typ.Dir()] + " " + l.spell(place, typ.Elem())
	case *types.Signature:
		return l.spellSignature(place, typ)
	case *types.Interface:
		return l.spellInterface(place, typ)
	case *types.Struct:
		var fields []string
		for field := range typ.Fields() {
			fields = append(fields, field.Name()+" "+l.spell(place+"."+field.Name(), field.Type()))
		}
		return "struct{" + strings.Join(fields, "; ") + "}"
	default:
		return typ.String()
	}
}

func (l apiLister) spellNamed(place string, typ *types.Named) string {
	name := typ.Obj()
	if l.aliases[name] != "" {
		return l.aliases[name]
	}
	if isHidden(name) {
		if !l.expanding[name] {
			l.expanding[name] = true
			l.listType(place+".(hidden)", typ)
			delete(l.expanding, name)
		}
		return "hidden"
	}
	spelled := qualifiedName(name)
	for i := range typ.TypeArgs().Len() {
		spelled += "[" + l.spell(fmt.Sprintf("%s.arg%d", place, i), typ.TypeArgs().At(i)) + "]"
	}
	return spelled
}

func (l apiLister) spellSignature(place string, signature *types.Signature) string {
	params := l.spellTuple(place+".param", signature.Params())
	if signature.Variadic() {
		last := len(params) - 1
		params[last] = "..." + strings.TrimPrefix(params[last], "[]")
	}
	spelled := "func(" + strings.Join(params, ", ") + ")"
	results := l.spellTuple(place+".result", signature.Results())
	if len(results) > 0 {
		spelled += " (" + strings.Join(results, ", ") + ")"
	}
	return spelled
}

func (l apiLister) spellTuple(place string, tuple *types.Tuple) []string {
	var spelled []string
	for i := range tuple.Len() {
		spelled = append(spelled, l.spell(fmt.Sprint(place, i), tuple.At(i).Type()))
	}
	return spelled
}

func (l apiLister) spellInterface(place string, typ *types.Interface) string {
	var methods []string
	for method := range typ.Methods() {
		if method.Exported() {
			methods = append(methods, method.Name()+" "+l.spell(place+"."+method.Name(), method.Type()))
		} else {
			methods = append(methods, "unexported")
		}
	}
	slices.Sort(methods)
	return "interface{" + strings.Join(slices.Compact(methods), "; ") + "}"
}

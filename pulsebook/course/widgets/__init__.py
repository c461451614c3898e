"""The widgets: a module for each lesson. Each public function returns a widget, ready to show."""

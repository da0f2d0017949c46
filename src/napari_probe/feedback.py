class Feedback:
    def residual(self, *a): return None
def feedback_for(*a): return Feedback()

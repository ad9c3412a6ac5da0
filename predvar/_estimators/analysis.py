from predvar._estimators.fitted import Fitted as Fitted
